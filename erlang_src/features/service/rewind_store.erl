%% @private
%% @doc Holds the large terms of the engine, which has a ticket for each.
%%
%% A send does not copy a literal, such as a persistent term. A NIF that keeps one has to, and loses
%% its sharing, which can take more memory than there is. Only a process can hold a literal as it is.
-module(rewind_store).

-behaviour(gen_server).

-export([start_link/0]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-type terms() :: #{rewind_tickets:id() => term()}.

-spec start_link() -> gen_server:start_ret().
start_link() ->
    %% An off-heap mailbox would not keep the order between different senders.
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], [{spawn_opt, [{message_queue_data, on_heap}]}]).

-spec init([]) -> {ok, terms()}.
init([]) ->
    %% Senders wait for it, whatever their own priority.
    process_flag(priority, high),
    _ = rewind_tickets:all_lost(),
    {ok, #{}}.

-spec handle_call(term(), gen_server:from(), terms()) -> {reply, {ok, term()} | error, terms()}.
handle_call({store, Id, Term}, _, Terms) -> {reply, {ok, Id}, Terms#{Id => Term}};
handle_call({fetch, Id}, _, Terms) -> {reply, maps:find(Id, Terms), Terms}.

-spec handle_cast(term(), terms()) -> {noreply, terms()}.
handle_cast(_, Terms) ->
    {noreply, Terms}.

-spec handle_info(term(), terms()) -> {noreply, terms()} | {noreply, terms(), timeout()}.
handle_info({forget, Id}, Terms) ->
    {noreply, maps:remove(Id, Terms), 100};
handle_info({deliver, To, Message}, Terms) ->
    %% The engine's messages carry no token, and the last caller may have left one here.
    _ = seq_trace:set_token([]),
    To ! rewind_tickets:redeem(Message, fun(Id) -> maps:find(Id, Terms) end),
    {noreply, Terms, 100};
handle_info(timeout, Terms) ->
    erlang:garbage_collect(),
    {noreply, Terms};
handle_info(_, Terms) ->
    {noreply, Terms, 100}.
