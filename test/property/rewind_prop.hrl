%% What the processes of one generated program know of each other.
-record(world, {conductor, outsider, servers, everyone, rollbacks, records, taking_turns, victim}).
