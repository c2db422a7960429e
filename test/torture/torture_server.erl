%% An account that is a gen_server. It knows every message that it is due, and reports any other.
-module(torture_server).
-behaviour(gen_server).
-compile({parse_transform, rewind_transform}).

-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

init({Account, Kind}) -> {ok, #{book => torture_book:new(Account, Kind), deferred => #{}, idle => false}}.

handle_call({write, Op}, From, #{book := Book, deferred := Deferred} = State) ->
    torture_journal:caller(From),
    {Reply, Written} = torture_book:write(Op, Book),
    Next = State#{book := Written, idle := is_map_key(idle, Op)},
    case Op of
        #{reply := How} -> {noreply, Next#{deferred := Deferred#{remind(How) => {From, Reply}}}, idle(Op)};
        _ -> {reply, Reply, Next, idle(Op)}
    end;
handle_call(read, From, #{book := Book} = State) ->
    torture_journal:caller(From),
    {reply, torture_book:read(Book), State#{idle := false}};
handle_call(report, _, #{book := Book, deferred := Deferred} = State) ->
    {reply, torture_book:report(Book, maps:values(Deferred)), State#{idle := false}};
handle_call(Request, _, State) ->
    stray({call, Request}, State).

handle_cast({write, Op}, #{book := Book} = State) ->
    {{ok, _}, Written} = torture_book:write(Op, Book),
    {noreply, State#{book := Written, idle := is_map_key(idle, Op)}, idle(Op)};
handle_cast(Request, State) ->
    stray({cast, Request}, State).

handle_info({answer, Ref}, #{deferred := Deferred} = State) when is_map_key(Ref, Deferred) ->
    {{From, Reply}, Rest} = maps:take(Ref, Deferred),
    gen_server:reply(From, Reply),
    {noreply, State#{deferred := Rest, idle := false}};
handle_info(timeout, #{idle := true} = State) ->
    {noreply, State#{idle := false}};
handle_info(Message, State) ->
    stray(Message, State).

remind(How) ->
    Ref = make_ref(),
    case How of
        message -> self() ! {answer, Ref};
        timer -> erlang:send_after(1, self(), {answer, Ref})
    end,
    Ref.

idle(Op) -> maps:get(idle, Op, infinity).

stray(Message, State) ->
    torture_journal:stray(gen_server, Message),
    {noreply, State#{idle := false}}.
