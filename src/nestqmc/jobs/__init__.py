"""The kinds of problem, each behind the same steps: vet, recognise, fit and solve."""
