"""Tables, text reports and pictures."""

from skdid.reporting._adjustment_displays import BalanceDisplay, OverlapDisplay
from skdid.reporting._balance import BalanceTable, balance_table
from skdid.reporting._compare import compare
from skdid.reporting._curve_display import SpecificationCurveDisplay
from skdid.reporting._design_displays import BaconDisplay, HonestDisplay, SyntheticDisplay
from skdid.reporting._effect_displays import EffectProjectionDisplay, SensitivityDisplay
from skdid.reporting._estimate_displays import CoefficientDisplay, EventStudyDisplay
from skdid.reporting._experiment_displays import PowerCurveDisplay, TargetingDisplay
from skdid.reporting._panel_displays import GroupTrendsDisplay, TreatmentTimingDisplay
from skdid.reporting._report import report
from skdid.reporting._tables.make import make_table

__all__ = [
    "BaconDisplay",
    "BalanceDisplay",
    "BalanceTable",
    "CoefficientDisplay",
    "EffectProjectionDisplay",
    "EventStudyDisplay",
    "GroupTrendsDisplay",
    "HonestDisplay",
    "OverlapDisplay",
    "PowerCurveDisplay",
    "SensitivityDisplay",
    "SpecificationCurveDisplay",
    "SyntheticDisplay",
    "TargetingDisplay",
    "TreatmentTimingDisplay",
    "balance_table",
    "compare",
    "make_table",
    "report",
]
