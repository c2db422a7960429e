%% An account that is a gen_statem. Each timeout carries a reference that is also kept in the data, so one that
%% fires twice, after it was cancelled or as the wrong type of event is reported, and one that is lost stays owed.
-module(torture_statem).
-behaviour(gen_statem).
-compile({parse_transform, rewind_transform}).

-export([init/1, callback_mode/0, handle_event/4]).

init({Account, Kind}) -> {ok, open, #{book => torture_book:new(Account, Kind), owed => #{}, idle => none}}.

callback_mode() -> handle_event_function.

%% Any event cancels the event timeout.
handle_event(timeout, Ref, _, #{idle := Ref} = Data) -> {keep_state, Data#{idle := none}};
handle_event(Type, Content, State, Data) -> event(Type, Content, State, Data#{idle := none}).

%% A read is never postponed, so what it returns does not depend on the reader's own checkpoint.
event({call, From}, read, _, #{book := Book} = Data) ->
    torture_journal:caller(From),
    {keep_state, Data, {reply, From, torture_book:read(Book)}};
event({call, From}, report, _, #{book := Book, owed := Owed} = Data) ->
    {keep_state, Data, {reply, From, torture_book:report(Book, maps:to_list(Owed))}};
event(_, {write, _}, locked, Data) ->
    {keep_state, Data, postpone};
event(Type, {write, Op}, open, #{book := Book} = Data) when Type =:= cast; element(1, Type) =:= call ->
    {Reply, Written} = torture_book:write(Op, Book),
    {Next, Actions} = lock(Op, idle(Op, answer(Type, Op, Reply, Data#{book := Written}))),
    {next_state, case Op of #{lock := _} -> locked; _ -> open end, Next, Actions};
event(state_timeout, Ref, locked, #{owed := #{unlock := Ref}} = Data) ->
    {next_state, open, done(unlock, Data)};
event({timeout, audit}, Ref, _, #{owed := #{audit := Ref}} = Data) ->
    {keep_state, done(audit, Data)};
event(Type, {answer, Ref}, _, #{owed := Owed} = Data) when element(1, map_get(Ref, Owed)) =:= Type ->
    {_, From, Reply} = map_get(Ref, Owed),
    {keep_state, done(Ref, Data), {reply, From, Reply}};
event(Type, Content, State, Data) ->
    torture_journal:stray(gen_statem, #{type => Type, content => Content, state => State}),
    {keep_state, Data}.

answer(cast, _, {ok, _}, Data) ->
    {Data, []};
answer({call, From}, Op, Reply, Data) ->
    torture_journal:caller(From),
    Ref = make_ref(),
    case Op of
        #{reply := message} -> {owe(Ref, {internal, From, Reply}, Data), [{next_event, internal, {answer, Ref}}]};
        #{reply := timer} -> {owe(Ref, {{timeout, Ref}, From, Reply}, Data), [{{timeout, Ref}, 1, {answer, Ref}}]};
        _ -> {Data, [{reply, From, Reply}]}
    end.

idle(#{idle := Millis}, {Data, Actions}) ->
    Ref = make_ref(),
    {owe(audit, Ref, Data#{idle := Ref}), Actions ++ [{{timeout, audit}, Millis + 1, Ref}, {timeout, Millis, Ref}]};
idle(_, Unchanged) ->
    Unchanged.

lock(#{lock := Millis}, {Data, Actions}) ->
    Ref = make_ref(),
    {owe(unlock, Ref, Data), Actions ++ [{state_timeout, Millis, Ref}]};
lock(_, Unchanged) ->
    Unchanged.

owe(Key, Value, #{owed := Owed} = Data) -> Data#{owed := Owed#{Key => Value}}.

done(Key, #{owed := Owed} = Data) -> Data#{owed := maps:remove(Key, Owed)}.
