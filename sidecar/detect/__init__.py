"""The rules that turn books and silence into signals."""
