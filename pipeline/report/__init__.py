"""The report and workbook of a version, made from its manifest and aggregate tables alone."""
