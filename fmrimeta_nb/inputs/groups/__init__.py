"""One row a subject or study: designs and estimates."""
