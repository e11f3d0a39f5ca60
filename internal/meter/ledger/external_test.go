package ledger

import (
	"encoding/hex"
	"testing"
)

func TestStoredExternalCount(t *testing.T) {
	const fixture = "010400000000000000000000000000000102fdffffffffffffffff01040506079ecde3ba"
	row := Row{External: ExternalCount{Account: 1, Reported: 2, Foreign: -3, At: 4, Batch: 5, Before: 6, Sent: 7}}
	if got := hex.EncodeToString(row.Encode()); got != fixture {
		t.Errorf("encoded as %s", got)
	}
	if read, err := Decode(row.Encode()); err != nil || read.External != row.External {
		t.Errorf("got %+v, %v", read, err)
	}
}

func TestReadingDuringABatch(t *testing.T) {
	for reading, foreign := range map[Reading]int64{{10, 6}: 6, {17, 6}: 6, {12, 6}: 8, {19, 6}: 8, {0, 4}: 6} {
		count := ExternalCount{Reported: 4, Foreign: 6, At: 5, Batch: 7, Before: 10}
		count.Observe(reading)
		if count.Foreign != foreign {
			t.Errorf("%+v: got %d foreign uses, want %d", reading, count.Foreign, foreign)
		}
	}
}

func TestImportKeepsWhatWasReported(t *testing.T) {
	from, to := Row{External: ExternalCount{Reported: 4, Foreign: 6, At: 5}}, Row{}
	from.Record(1, 9)
	for range 2 {
		to.Import(1, &from, nil, false)
		if to.Unreported() != 5 || to.External != from.External {
			t.Errorf("got %d unreported, with %+v", to.Unreported(), to.External)
		}
	}
}

func TestImportOfABatchInDoubt(t *testing.T) {
	from := Row{External: ExternalCount{Reported: 2, Foreign: 10, At: 5, Batch: 4, Before: 12, Sent: 6}}
	from.Record(1, 9)
	for _, runs := range [][]bool{{false}, {false, false}, {true, false}, {true, true, false, false}} {
		var to Row
		for _, reporting := range runs {
			to.Import(1, &from, nil, reporting)
			if reporting && to.Owed() != 0 {
				t.Errorf("%v: the row owes %d while the store reports", runs, to.Owed())
			}
		}
		if to.Unreported() != 3 || to.External != from.External {
			t.Errorf("%v: got %d unreported, with %+v", runs, to.Unreported(), to.External)
		}
	}
}

func TestStoredWithheldUses(t *testing.T) {
	const stored = "010ab8ba1e000500050005000500050000000101050005e6f7c4f9"
	from, to := Row{Hour: 499_000}, Row{}
	from.Record(from.Hour, 5)
	to.Import(1, &from, nil, true)
	if hex.EncodeToString(to.Encode()) != stored {
		t.Errorf("stored as %x", to.Encode())
	}
	data, _ := hex.DecodeString(stored)
	read, err := Decode(data)
	if err != nil || read.Unreported() != 0 {
		t.Fatalf("got %+v, %v; want a row with nothing to report", read, err)
	}
	from.External = ExternalCount{Reported: 3, At: 1}
	read.Import(1, &from, nil, false)
	if read.Unreported() != 2 {
		t.Errorf("got %d unreported, want the 2 that the other store left", read.Unreported())
	}
}
