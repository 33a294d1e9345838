"""The local web app: a thin server over the public verbs, and a page of plain modules in static/."""
