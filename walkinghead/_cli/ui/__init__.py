"""The terminal apps. They need Textual, so only their own commands import them."""
