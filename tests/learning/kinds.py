"""Kinds of learner, each beside its plain equivalent, which is fitted by hand without routing."""

from dataclasses import dataclass

import lightgbm
import numpy as np
import pandas as pd
import sklearn
import xgboost
from sklearn import ensemble, linear_model
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.feature_selection import SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, RandomizedSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor


class ByHand(BaseEstimator):
    """A learner without parts. It finds each row's cluster from the row's first value."""

    def __init__(self, recipe, clusters):
        self.recipe, self.clusters = recipe, clusters

    def __sklearn_clone__(self):
        return type(self)(self.recipe, self.clusters)

    def fit(self, X, y, sample_weight=None):
        X = np.array(X, dtype=float)
        groups = self.clusters.loc[X[:, 0]]
        with sklearn.config_context(enable_metadata_routing=False):
            self.model_ = self.recipe(X, y, sample_weight, np.asarray(groups))
        self.classes_ = np.array([0, 1])
        return self

    def predict(self, X):
        return self.model_.predict(np.array(X, dtype=float))


class RegressorByHand(RegressorMixin, ByHand):
    pass


class ClassifierByHand(ClassifierMixin, ByHand):
    def predict_proba(self, X):
        return self.model_.predict_proba(np.array(X, dtype=float))


class Scribbles:
    """Overwrites whatever it is given, once it has used it."""

    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        for values in (X, y, sample_weight):
            if values is not None:
                values[:] = 1
        return self

    def predict(self, X):
        predicted, X[:] = super().predict(X), 1
        return predicted


class ScribblingRidge(Scribbles, linear_model.Ridge):
    pass


class ScribblingLogit(Scribbles, linear_model.LogisticRegression):
    def predict_proba(self, X):
        predicted, X[:] = super().predict_proba(X), 1
        return predicted


def chain(*steps):
    return Pipeline([(f"s{j}", step) for j, step in enumerate(steps)])


def weighted(model):
    return lambda X, y, w, g: clone(model).fit(X, y, sample_weight=w)


def folds(X, groups):
    return list(GroupKFold(2).split(X, groups=groups))


@dataclass
class Kinds:
    """Each public method returns a learner, and a function of (X, y, weights, groups)."""

    classifies: bool
    seed: int
    n_columns: int

    def _pick(self, regressor, classifier):
        return classifier if self.classifies else regressor

    def _linear(self, strength=1.0):
        return self._pick(
            linear_model.Ridge(1 / strength),
            linear_model.LogisticRegression(C=strength, solver="newton-cholesky", tol=1e-10),
        )

    def _tree(self, **options):
        kind = self._pick(DecisionTreeRegressor, DecisionTreeClassifier)
        return kind(max_depth=2, min_samples_leaf=8, **options)

    def _scaled(self, strength=1.0):
        model = chain(StandardScaler(), self._linear(strength))
        return lambda X, y, w, g: clone(model).fit(X, y, s1__sample_weight=w)

    def _by_hand(self, recipe, X, groups):
        kind = self._pick(RegressorByHand, ClassifierByHand)
        return kind(recipe, pd.Series(groups, X[:, 0]))

    def _search(self, recipes, scoring, splits=None):
        """Choose among recipes by their weighted scores, as a search should."""
        scoring = scoring or self._pick("r2", "accuracy")

        def fit(X, y, w, g):
            def score(recipe, train, test):
                w_train, w_test = (None, None) if w is None else (w[train], w[test])
                model = recipe(X[train], y[train], w_train, g[train])
                return get_scorer(scoring)(model, X[test], y[test], sample_weight=w_test)

            pairs = list(splits.split(X)) if splits else folds(X, g)
            means = [np.mean([score(recipe, *pair) for pair in pairs]) for recipe in recipes]
            return recipes[np.argmax(means)](X, y, w, g)

        return fit

    def _grid(self, prefix=""):
        strengths = np.array([0.003, 0.03, 0.3])
        return {
            prefix + self._pick("alpha", "C"): list(self._pick(1 / strengths, strengths))
        }, strengths

    @property
    def _loss(self):
        return self._pick("neg_mean_squared_error", "neg_log_loss")

    def _tuned(self, cv):
        if self.classifies:
            return CalibratedClassifierCV(linear_model.RidgeClassifier(), cv=cv)
        return linear_model.LassoCV(cv=cv, eps=0.05)

    def _tuned_by_hand(self, X, y, w, g):
        return self._tuned(folds(X, g)).fit(X, y, sample_weight=w)

    def plain(self):
        return self._linear(), weighted(self._linear())

    def pipeline(self):
        return chain(StandardScaler(), self._linear()), self._scaled()

    def nested_pipeline(self):
        scaler = ColumnTransformer([("all", StandardScaler(), slice(0, 9))])
        return chain(scaler, "passthrough", chain(self._linear())), self._scaled()

    def in_place(self):
        return chain(StandardScaler(copy=False), self._linear()), self._scaled()

    def scribbling(self):
        kind = self._pick(ScribblingRidge, ScribblingLogit)
        return kind(**self._linear().get_params()), weighted(self._linear())

    def requested(self):
        with sklearn.config_context(enable_metadata_routing=True):
            scaler = StandardScaler().set_fit_request(sample_weight=True)
            last = self._linear(0.01).set_fit_request(sample_weight=False)
        plain = chain(StandardScaler(), self._linear(0.01))
        return chain(scaler, last), lambda X, y, w, g: clone(plain).fit(X, y, s0__sample_weight=w)

    def frozen(self):
        X = np.random.default_rng(0).normal(size=(50, self.n_columns))
        y = X[:, 0] + X[::-1, 1]
        model = self._linear(0.05).fit(X, 1 * (y > 0) if self.classifies else y + 9)
        return FrozenEstimator(model), lambda X, y, w, g: model

    def unseeded_tree(self):
        return self._tree(max_features=1), weighted(
            self._tree(max_features=1, random_state=self.seed)
        )

    def search(self):
        grid, strengths = self._grid()
        recipes = [weighted(self._linear(strength)) for strength in strengths]
        model = GridSearchCV(self._linear(), grid, cv=KFold(2, shuffle=True))
        return model, self._search(recipes, None, KFold(2, shuffle=True, random_state=self.seed))

    def search_of_pipelines_by_group(self):
        grid, strengths = self._grid("s1__")
        model = GridSearchCV(self.pipeline()[0], grid, cv=GroupKFold(2), scoring=self._loss)
        return model, self._search(list(map(self._scaled, strengths)), self._loss)

    def search_of_unseeded_candidates(self):
        grid = {"s0": [self._tree(max_features=1), self._tree(splitter="random")]}
        recipes = [weighted(clone(tree).set_params(random_state=self.seed)) for tree in grid["s0"]]
        scoring = {"a": self._loss, "b": self._pick("r2", "accuracy")}
        model = RandomizedSearchCV(
            chain(self._linear()), grid, n_iter=2, cv=KFold(2), scoring=scoring, refit="a"
        )
        return model, self._search(recipes, self._loss, KFold(2))

    def tuned_by_group(self):
        return self._tuned(GroupKFold(2)), self._tuned_by_hand

    def selector_by_group(self):
        def make(cv):
            lasso = linear_model.LassoCV(cv=cv, eps=0.05)
            return chain(SelectFromModel(lasso, threshold=-np.inf, max_features=1), self._linear())

        return make(GroupKFold(2)), lambda X, y, w, g: make(folds(X, g)).fit(
            X, y, s1__sample_weight=w
        )

    def stack_of_pipelines(self):
        kind = self._pick(ensemble.StackingRegressor, ensemble.StackingClassifier)

        def fit(X, y, w, g):
            members = [("a", self._by_hand(self._scaled(), X, g)), ("b", self._linear(0.1))]
            return kind(members, cv=2).fit(X, y, sample_weight=w)

        return kind([("a", self.in_place()[0]), ("b", self._linear(0.1))], cv=2), fit

    def stack_by_group(self):
        kind = self._pick(ensemble.StackingRegressor, ensemble.StackingClassifier)

        def fit(X, y, w, g):
            members = [("a", self._by_hand(self._tuned_by_hand, X, g))]
            return kind(members, self._linear(), cv=folds(X, g)).fit(X, y, sample_weight=w)

        return kind([("a", self._tuned(GroupKFold(2)))], self._linear(), cv=GroupKFold(2)), fit

    def vote(self):
        def make(member):
            members = [("a", member), ("b", "drop"), ("c", self._linear(0.1))]
            if self.classifies:
                return ensemble.VotingClassifier(members, voting="soft")
            return ensemble.VotingRegressor(members)

        def fit(X, y, w, g):
            return make(self._by_hand(self._scaled(), X, g)).fit(X, y, sample_weight=w)

        return make(self.pipeline()[0]), fit

    def wrapped_pipeline(self):
        def make(inner):
            if self.classifies:
                return CalibratedClassifierCV(inner, cv=2)
            return TransformedTargetRegressor(inner, transformer=StandardScaler())

        def fit(X, y, w, g):
            if self.classifies:  # It prefers a decision function, which `ByHand` does not have.
                weights = {} if w is None else {"sample_weight": w, "s1__sample_weight": w}
                return make(self.pipeline()[0]).fit(X, y, **weights)
            return make(self._by_hand(self._scaled(), X, g)).fit(X, y, sample_weight=w)

        return make(self.pipeline()[0]), fit

    def _after_scaler(self, model):
        plain = chain(StandardScaler(), clone(model).set_params(random_state=self.seed))
        return chain(StandardScaler(), model), lambda X, y, w, g: clone(plain).fit(
            X, y, s1__sample_weight=w
        )

    def without_routing(self):
        kind = self._pick(ensemble.AdaBoostRegressor, ensemble.AdaBoostClassifier)
        # The regressor's default trees have splits that tie, which rounding would decide.
        base = None if self.classifies else self._linear()
        return self._after_scaler(kind(base, n_estimators=2))

    def bagging(self):
        kind = self._pick(ensemble.BaggingRegressor, ensemble.BaggingClassifier)
        return self._after_scaler(kind(self._tree(), n_estimators=2))

    def lightgbm(self):
        kind = self._pick(lightgbm.LGBMRegressor, lightgbm.LGBMClassifier)
        model = kind(n_estimators=3, min_child_samples=5, verbose=-1, n_jobs=1, random_state=0)
        return model, weighted(model)

    def xgboost(self):
        kind = self._pick(xgboost.XGBRegressor, xgboost.XGBClassifier)
        model = kind(n_estimators=2, max_depth=2, n_jobs=1, random_state=0)
        return model, weighted(model)

    def without_weights(self):
        model = self._pick(KNeighborsRegressor, KNeighborsClassifier)(12)
        return chain(model), lambda X, y, w, g: clone(model).fit(X, y)


KINDS = [name for name in vars(Kinds) if callable(getattr(Kinds, name)) and name[0] != "_"]
