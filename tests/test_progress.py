from cmeframework.progress import progress, progress_part


def test_inner_bars_fill_their_part_and_no_more():
    amounts = []
    with progress_part(amounts.append, 10), progress("inner", total=4) as advance:
        advance(1)
        with progress("unrelated", total=1) as ignored:
            ignored(1)
        with progress_part(advance, 2), progress("innermost", total=1) as finest:
            finest(0.5)
        advance(7)
    assert amounts == [2.5, 2.5, 2.5, 2.5, 0]
