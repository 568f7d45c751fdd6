"""One run on the host: a `Job` claims its folder, compiles, loops and finishes."""
