"""Problems that start at or near a saddle."""
