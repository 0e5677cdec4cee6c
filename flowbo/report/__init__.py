"""Shows what a study did, in text, tables, figures and a page. All of it reads a `ReportData` and changes nothing."""
