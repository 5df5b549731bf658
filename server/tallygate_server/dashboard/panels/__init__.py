"""The kinds of card on a page. Each asks its reports, and a template draws what it returns."""
