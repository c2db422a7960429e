%% @doc Stands for the payment and mail services: an outsider, whose actions cannot be undone.
-module(checkout_provider).

-behaviour(gen_server).

-export([start_link/0, request/1, journal/0]).
-export([init/1, handle_call/3, handle_cast/2]).

-type request() :: {charge | refund, Customer :: atom(), Amount :: pos_integer()} | {mail, Customer :: atom()}.

-spec start_link() -> gen_server:start_ret().
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).

-spec request(request()) -> ok.
request(Request) ->
    gen_server:call(?MODULE, Request).

%% @doc The requests since the last look.
-spec journal() -> [request()].
journal() ->
    gen_server:call(?MODULE, journal).

-spec init([]) -> {ok, [request()]}.
init([]) ->
    {ok, []}.

-spec handle_call(request() | journal, gen_server:from(), [request()]) -> {reply, term(), [request()]}.
handle_call(journal, _, Journal) -> {reply, lists:reverse(Journal), []};
handle_call(Request, _, Journal) -> {reply, ok, [Request | Journal]}.

-spec handle_cast(term(), [request()]) -> {noreply, [request()]}.
handle_cast(_, Journal) ->
    {noreply, Journal}.
