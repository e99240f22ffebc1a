-- Changes no table. Its row in relay.versions keeps release 0.1.0 from starting on stored format 2.
SELECT;
