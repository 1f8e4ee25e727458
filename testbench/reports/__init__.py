"""Results as pages, figures and tables. Nothing here measures."""
