"""report.html: one offline page of inline SVG, written directly because a plotting library takes seconds."""
