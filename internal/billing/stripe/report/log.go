package report

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// Collection has the activations, and the log of what was sent. Each hour is in 8 digits.
//
//	activation/<reporter's name>              an activation
//	sent/<hour>/<customer>/<event name>       a page of the log
//	doubt/<hour>/<batch's id>/<event name>    the units of a batch that has been left in doubt in that hour
//	discard/<event name>                      a discard
const Collection = "stripe-usage"

const (
	activationPrefix = "activation/"
	sentPrefix       = "sent/"
	doubtPrefix      = "doubt/"
	discardPrefix    = "discard/"
	// format is the first byte of each value. JSON follows.
	format = 1
)

const (
	// History is how far back the log reaches, which covers a month's invoice.
	History = 45 * 24 * time.Hour
	// doubtShown is how long a batch in doubt counts in the status.
	doubtShown = 7 * 24 * time.Hour
	listSize   = 500
)

func decode[T any](stored []byte, value *T) error {
	if len(stored) > 0 && (stored[0] != format || json.Unmarshal(stored[1:], value) != nil) {
		return fmt.Errorf("the log of reported usage is damaged, or a newer release wrote it (format %d; this one reads %d)", stored[0], format)
	}
	return nil
}

func update[T any](ctx context.Context, c store.Collection, key string, change func(*T)) error {
	return store.Update(ctx, c, func(values [][]byte) error {
		var value T
		if err := decode(values[0], &value); err != nil {
			return err
		}
		change(&value)
		text, err := json.Marshal(value)
		values[0] = append([]byte{format}, text...)
		return err
	}, key)
}

// A sentLog has what was sent from the rows of one store.
type sentLog struct{ store.Collection }

func logOf(l state.Ledger) sentLog { return sentLog{l.Collection(Collection)} }

// A page has one customer's batches whose First lies in one hour.
type page struct {
	// Minutes sums those that have left their rows, by the Unix seconds of their timestamp's minute.
	Minutes map[int64]int64 `json:"minutes,omitempty"`
	Entries []entry         `json:"entries,omitempty"`
	// Changed is when the latest was added, in Unix seconds.
	Changed int64 `json:"changed"`
}

// An entry is a batch that may still be in its row, or that cannot be summed with others.
type entry struct {
	ID string `json:"id"`
	// Row is its license and meter.
	Row   string `json:"row"`
	Units int64  `json:"units"`
	// From and To are the span in which Stripe has it. That is one minute, unless its timestamp has been moved.
	From int64 `json:"from"`
	To   int64 `json:"to"`
	// InDoubt is set if nobody can tell whether Stripe has it.
	InDoubt bool `json:"in_doubt,omitempty"`
}

func hourKey(prefix string, unix int64) string {
	return fmt.Sprintf("%s%08d/", prefix, max(unix, 0)/3600)
}

func pageKey(event, customer string, filed int64) string {
	return hourKey(sentPrefix, filed) + customer + "/" + event
}

// splitKey returns what follows a key's hour.
func splitKey(key string) (owner, event string) {
	parts := append(strings.SplitN(key, "/", 4), "", "", "")
	return parts[2], parts[3]
}

// filed returns the span of the pages that may have batches with a timestamp in s.
func (s span) filed() span {
	const margin = 3 * 24 * 3600 // a timestamp moves for a day at most, and an entry may span the reach of others too
	return span{s.from - margin, s.to + margin}
}

func (p *page) has(id string) bool {
	return slices.ContainsFunc(p.Entries, func(e entry) bool { return e.ID == id })
}

// add also sums up the entries that have left e's row, which now has inRow.
func (p *page) add(e entry, inRow []ledger.Batch, now time.Time) {
	if p.has(e.ID) {
		return
	}
	if p.Minutes == nil {
		p.Minutes = map[int64]int64{}
	}
	kept := p.Entries[:0]
	for _, old := range p.Entries {
		if old.Row != e.Row || old.InDoubt || old.To-old.From > 60 || slices.ContainsFunc(inRow, func(b ledger.Batch) bool { return b.ID == old.ID }) {
			kept = append(kept, old)
		} else {
			p.Minutes[old.From] += old.Units
		}
	}
	kept = append(kept, e)
	p.Entries, p.Changed = kept, max(p.Changed, now.Unix())
}

// A total is what the log has for one customer in one span.
type total struct {
	sent, inDoubt int64
	// unsure has the units of each batch that Stripe may have inside or outside the span.
	unsure []int64
	// reach holds all of those, or is zero.
	reach span
	// overdue is the part of those that has been in its rows for too long.
	overdue int64
	// doubts has those of each batch in inDoubt.
	doubts []int64
	// changed is when the latest was added, in Unix seconds.
	changed int64
}

// add reports whether p has anything in s.
func (t *total) add(p *page, s span) (found bool) {
	for minute, units := range p.Minutes {
		if s.holds(spanOf(minute, minute)) {
			t.sent += units
			found = true
		}
	}
	for _, e := range p.Entries {
		switch own := (span{e.From, e.To}); {
		case !s.overlaps(own):
			continue
		case !s.holds(own):
			t.unsure = append(t.unsure, e.Units)
			t.reach = own.with(t.reach)
		case e.InDoubt:
			t.inDoubt += e.Units
			t.doubts = append(t.doubts, e.Units)
		default:
			t.sent += e.Units
		}
		found = true
	}
	if found {
		t.changed = max(t.changed, p.Changed)
	}
	return found
}

// pages returns one for each key, which is empty if there is none.
func (l sentLog) pages(ctx context.Context, keys []string) (pages []page, err error) {
	for some := range slices.Chunk(keys, listSize) {
		values, err := l.GetAll(ctx, some)
		if err != nil {
			return nil, err
		}
		for _, value := range values {
			pages = append(pages, page{})
			if err := decode(value, &pages[len(pages)-1]); err != nil {
				return nil, err
			}
		}
	}
	return pages, nil
}

// record adds a batch, unless the log has it. inRow is all that its row has.
func (l sentLog) record(ctx context.Context, event string, b *ledger.Batch, e entry, inRow []ledger.Batch, now time.Time) error {
	if e.InDoubt {
		key := hourKey(doubtPrefix, now.Unix()) + b.ID + "/" + event
		if err := update(ctx, l, key, func(units *int64) { *units = b.Units }); err != nil {
			return err
		}
	}
	return update(ctx, l, pageKey(event, b.Customer, b.First), func(p *page) { p.add(e, inRow, now) })
}

// addTo adds one customer's batches in s to t.
func (l sentLog) addTo(ctx context.Context, t *total, event, customer string, s span) error {
	var keys []string
	for filed := s.filed(); filed.from < filed.to; filed.from += 3600 {
		keys = append(keys, pageKey(event, customer, filed.from))
	}
	pages, err := l.pages(ctx, keys)
	for i := range pages {
		t.add(&pages[i], s)
	}
	return err
}

// each visits the items from one key up to another, some at a time. It begins with
// few, since most ranges are short or empty, and the log's pages follow them.
func (l sentLog) each(ctx context.Context, from, to string, visit func([]store.Item) error) error {
	for size, more := 2, true; more; size = min(8*size, listSize) {
		items, err := l.List(ctx, from, size)
		items = slices.DeleteFunc(items, func(item store.Item) bool { return item.Key >= to })
		if err != nil || len(items) == 0 {
			return err
		}
		if err := visit(items); err != nil {
			return err
		}
		from, more = items[len(items)-1].Key, len(items) == size
	}
	return nil
}

// inDoubt returns the units that have been left so lately.
func (l sentLog) inDoubt(ctx context.Context, event string) (sum int64, err error) {
	err = l.each(ctx, doubtPrefix, doubtPrefix+"~", func(items []store.Item) error {
		for _, item := range items {
			var units int64
			if _, name := splitKey(item.Key); name == event && decode(item.Value, &units) == nil {
				sum += units
			}
		}
		return nil
	})
	return sum, err
}

// prune removes what is too old. A page goes by its batches' first timestamps, which may be well before their last.
func (l sentLog) prune(ctx context.Context, now time.Time) error {
	remove := func(items []store.Item) error {
		swaps := make([]store.Swap, len(items))
		for i, item := range items {
			swaps[i] = store.Swap{Key: item.Key, Old: item.Value}
		}
		_, err := l.CompareAndSwap(ctx, swaps...) // after a conflict they stay for an hour
		return err
	}
	if err := l.each(ctx, doubtPrefix, hourKey(doubtPrefix, now.Add(-doubtShown).Unix()), remove); err != nil {
		return err
	}
	return l.each(ctx, sentPrefix, hourKey(sentPrefix, span{from: now.Add(-History).Unix()}.filed().from), remove)
}
