"""The command line: arguments in, one public call, text out."""
