"""The rules for what every protocol has: ids, times, text, vocabularies and properties."""
