%% The atoms that generated code and the runtime agree on.

%% Returned in place of a value while the stack is being captured.
-define(UNWIND, '$rewind_unwind').
%% The exit reason that abandons undone frames on the way to a restore point.
-define(SIGNAL, '$rewind_signal').
%% Returned in place of a message when a receive timed out.
-define(TIMEOUT, '$rewind_timeout').
%% Tags the one kind of message that Rewind puts in a mailbox: `{?WAKE, Key}'.
-define(WAKE, '$rewind_wake').
%% Dictionary key: `#state{}', or absent while the process is idle: stable, with nothing of Rewind's left to do.
-define(STATE, '$rewind').
%% Dictionary key: the callback module, while its behaviour is between two callbacks.
-define(GAP, '$rewind_gap').
%% The function of arity 0 that every instrumented module exports.
-define(MARK, '$rewind_instrumented').
%% The function of arity 0 that a module exports if its callbacks go through the runtime.
-define(WRAPPED, '$rewind_callbacks').
