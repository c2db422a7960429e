%% @private
%% @doc A copy of the native library, for escripts: rebar3 and Mix put every module in them, but not `priv'.
%% The header is written by `scripts/build-nif.sh'.
-module(rewind_nif_image).

-export([library/0]).

-include("../../priv/rewind_nif.hrl").

-spec library() -> binary().
library() ->
    zlib:gunzip(base64:decode(?IMAGE)).
