"""`mq.Sketch`: a summary of bounded size, of which any number merge into the same result in any order."""
