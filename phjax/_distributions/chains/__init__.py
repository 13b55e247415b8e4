"""What all laws that are defined by an absorbing Markov chain have in common."""
