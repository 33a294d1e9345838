"""The contents of results, as frozen dataclasses that are also read-only dicts with the JSON's keys."""
