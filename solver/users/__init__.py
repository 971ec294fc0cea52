"""What a set of sleeping cells does to people: who loses service or signal, and who slows down.

`signals` says how real users' signals scatter around the path loss table. `ledger` gives the
coverage risk in closed form, for the search and repair. `risk` estimates it independently, on
simulated users, for the verifier. `steering` and `speed` give users' downlink speeds.
"""
