"""Results as people read them: words, tables, charts and pages. Everything here reads only a Result."""
