"""The checks of a fit and of its summary. `collection` gathers all their cautions."""
