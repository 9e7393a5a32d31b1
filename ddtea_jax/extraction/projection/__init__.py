"""The Landau-Lifshitz-Gilbert equation, projected on the tangents of one state: its integrals and its response."""
