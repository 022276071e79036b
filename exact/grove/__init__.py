"""Ma and Soriano's Markov grove, solved by the pyramid recursions."""
