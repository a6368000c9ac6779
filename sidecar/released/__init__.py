"""The names and behaviour that only programs written against earlier releases need.

Some live classes inherit from classes here, because such a program looks for its attributes on the live objects.
The engine itself calls only the two hooks that a program could set: `on_error` and `since_snapshot`.
"""
