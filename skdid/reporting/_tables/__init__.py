"""Tables for papers, through the maketables package."""
