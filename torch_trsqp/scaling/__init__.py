"""A unit for each unknown, so that neither the steps nor the verdict depend on the user's."""
