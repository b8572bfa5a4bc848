"""The formats that qpjax itself stores. Each has a version, and later releases open earlier files."""
