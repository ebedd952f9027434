"""The changes of a fit as rows, from the search or from draws, and the events that they make up."""
