"""Opens what earlier releases stored. It is frozen, and is imported only when such a study or cache entry is met."""
