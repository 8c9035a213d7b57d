"""The hierarchy itself: from configurations to submodels, solved once each, to rewards."""
