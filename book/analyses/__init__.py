"""The long runs behind the book's stored results, which the chapters import to recheck a row."""
