"""Families of models, run on many seeded members, that count how often hybrax is wrong.

`docs/trials.md` says how to run them and how to add one. In reading order:

    verdicts.py          the classes into which an answer falls
    references.py        the true answer, and the error allowed in it, from an oracle
    judging.py           runs a member and its derivative, and compares them with the reference
    registry.py          the list of trials
    families/, oracles/  the models, and the solutions that know nothing of hybrax
    census/              the same question for every function of JAX
    workers.py           runs trials in processes, and ends a member that stalls
    known.py, report.py  the known failures, and the table
"""
