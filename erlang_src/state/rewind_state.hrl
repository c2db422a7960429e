%% What is under ?STATE. Each field is opaque, and belongs to the module of its name.
-record(state, {
    course :: rewind_course:t() | undefined,
    history :: rewind_history:t() | undefined,
    stash :: rewind_stash:t() | undefined,
    masks :: rewind_masks:t() | undefined
}).

%% An owner reads its piece in place, since every step does so several times. It writes by way of rewind_state.
-define(PIECE(Name, Empty),
    case get(?STATE) of
        #state{Name = Piece__} when Piece__ =/= undefined -> Piece__;
        _ -> Empty
    end
).
