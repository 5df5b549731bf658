"""The rules for what every protocol has: ids, times, countries and vocabularies."""
