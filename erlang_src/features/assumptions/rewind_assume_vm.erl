%% @private
%% @doc What Rewind assumes of mailboxes and stack traces.
-module(rewind_assume_vm).

-export([all/0]).

-spec all() -> [rewind_assumptions:assumption()].
all() ->
    [
        {selective_receive, [prim_eval, rewind_select],
            "prim_eval:'receive'/2 offers each message once and in order, and takes out only the one that matches",
            fun selective_receive/0},
        {mailbox_contents, [rewind_mailbox],
            "after a receive, process_info shows every message that has been sent to the caller, the newest last",
            fun mailbox_contents/0},
        {stack_trace, [?MODULE],
            "a stack trace begins with the function that asks for it, and leaves out no caller",
            fun stack_trace/0}
    ].

-spec selective_receive() -> term().
selective_receive() ->
    _ = [self() ! Message || Message <- [a, b, c]],
    put(offered, []),
    Select = fun(Message) ->
        put(offered, get(offered) ++ [Message]),
        if Message =:= b -> {ok, b}; true -> nomatch end
    end,
    Results = [rewind_select:first(Select, Timeout) || Timeout <- [0, 0]],
    {[{ok, b}, timeout], [a, b, a, c], [a, c]} = {Results, get(offered), rewind_probe:messages()}.

-spec mailbox_contents() -> term().
mailbox_contents() ->
    Probe = self(),
    [
        begin
            _ = process_flag(message_queue_data, Place),
            Probe ! older,
            Sender = rewind_probe:helper(fun() -> Probe ! newer end),
            rewind_probe:until(fun() -> not is_process_alive(Sender) end),
            {2, [older, newer]} = {rewind_mailbox:inspect(message_queue_len), rewind_mailbox:inspect(messages)},
            rewind_probe:messages()
        end
     || Place <- [on_heap, off_heap]
    ].

%% The trace may be cut anywhere by `backtrace_depth', and may show a recursion as one entry.
-spec stack_trace() -> term().
stack_trace() ->
    [_, _, _, _, _ | Stack] = outer(),
    Seen = lists:sublist(without_repeats([Function || {_, Function, _, _} <- Stack]), 4),
    Seen = lists:sublist([inner, recursion, guarded, outer], length(Seen)).

-spec outer() -> [term(), ...].
outer() ->
    [outer | guarded()].

-spec guarded() -> [term(), ...].
guarded() ->
    try
        [guarded | recursion(2)]
    after
        erase(guarded)
    end.

-spec recursion(non_neg_integer()) -> [term(), ...].
recursion(0) -> inner();
recursion(Depth) -> [recursion | recursion(Depth - 1)].

-spec inner() -> [term(), ...].
inner() ->
    [inner | element(2, process_info(self(), current_stacktrace))].

-spec without_repeats([atom()]) -> [atom()].
without_repeats([Same, Same | Rest]) -> without_repeats([Same | Rest]);
without_repeats([First | Rest]) -> [First | without_repeats(Rest)];
without_repeats([]) -> [].
