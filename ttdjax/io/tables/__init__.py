"""This package reads columns of numbers under their headers, from text, a workbook or variables."""
