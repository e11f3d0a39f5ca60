package ledger

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"reflect"
	"strings"
	"testing"
	"time"
)

func sample() []byte {
	hits := Hits{{time.Minute, []Bucket{{1e15, 2}}}}
	return (&Row{Hour: 499_000, Cycle: Cycle{Anchor: 31}, Imports: []Import{{Store: 1 << 63, Used: 5, Lost: 1}}, Hits: hits, Holders: []Holder{{Node: 1, Hits: hits, Leases: []Lease{{Hour: 499_000, Used: 3}}}}}).Encode()
}

func TestEveryChangedByteIsNoticed(t *testing.T) {
	for i := range sample() {
		changed := sample()
		changed[i] ^= 2
		for _, data := range [][]byte{changed, sample()[:i]} {
			if _, err := Decode(data); !errors.Is(err, ErrDamaged) {
				t.Errorf("byte %d: got %v", i, err)
			}
		}
	}
}

func TestNewerFormatIsNamed(t *testing.T) {
	data := sample()
	data[0] = rowFormat + 1
	if _, err := Decode(data); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("got %v", err)
	}
}

func TestRowWithoutImportsHasNoListOfThem(t *testing.T) {
	data := []byte{firstRowFormat, hourlyFlag, 9, 31, 1, 0, 2, 0, 3, 0, 4, 0, 5, 0, 0, 0}
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	want := &Row{Hourly: true, Hour: 9, Cycle: Cycle{Anchor: 31}, Used: Counts{1, 2, 3, 4, 5}}
	if got, err := Decode(data); err != nil || !reflect.DeepEqual(got, want) || !reflect.DeepEqual(want.Encode(), data) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(sample()[:len(sample())-crc32.Size])
	f.Fuzz(func(t *testing.T, data []byte) {
		row, err := Decode(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)))
		if err != nil {
			return
		}
		if again, err := Decode(row.Encode()); err != nil || !reflect.DeepEqual(again, row) {
			t.Errorf("%+v came back as %+v, %v", row, again, err)
		}
		row.ExpireLeases(Expiry{Before: 1e15}, 1e15)
		row.Activity(1e15)
		row.Record(499_001, 1)
	})
}

func FuzzPage(f *testing.F) {
	var pages Pages
	pages.Add(&Progress{Key{"a", "default"}, Holder{Node: 1, Epoch: 2, Seen: 3, Leases: []Lease{{Hour: 499_000, Used: 4, Ceiling: 5}}}})
	seed := pages.Finish()[0]
	f.Add([]byte(seed[:len(seed)-crc32.Size]))
	f.Fuzz(func(t *testing.T, data []byte) {
		_ = Page(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))).Read(func(p Progress) { // most are damaged
			var again Pages
			again.Add(&p)
			var back Progress
			if err := again.Finish()[0].Read(func(p Progress) { back = p }); err != nil || !reflect.DeepEqual(back, p) {
				t.Errorf("%+v came back as %+v, %v", p, back, err)
			}
			row := Row{Holders: []Holder{{Node: p.Holder.Node, Epoch: p.Holder.Epoch, Leases: []Lease{{Hour: 499_000}}}}}
			row.Replay(p.Holder)
		})
	})
}
