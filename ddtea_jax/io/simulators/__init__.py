"""The output of mumax3, amumax, mumax+, OOMMF and Ubermag."""
