package ledger

import "github.com/tollgate-gateway/tollgate/internal/meter/codec"

// Progress is how far a node has come under a lease that its row already holds.
// Appending it to a [Journal] costs a small part of what replacing the row does.
type Progress struct {
	Key Key
	// Holder has running totals, and the Seen of the stored holder that it builds on.
	Holder Holder
}

// A Journal is a write-ahead log of progress. After a power cut, its store brings the rows
// up to date with [Row.Replay].
type Journal interface {
	// Append stores pages atomically. With compact, they replace all earlier ones.
	Append(pages []Page, compact bool) error
	// Resume says that node goes on from where it was, and has all of its progress. So
	// that need not be put in the rows. It must come before any other use of the store.
	Resume(node uint64)
	// Journaled returns the latest progress for each row.
	Journaled() (map[Key]Holder, error)
}

// A Page is pageFormat, a run of [Progress], and a CRC-32.
type Page []byte

const (
	// pageFormat 1 has no runs.
	pageFormat = 2
	// pageSize is the length at which a page is full. A store finds room for
	// many small values more easily than for one large one.
	pageSize = 30 << 10
)

// Pages collects progress. The zero value is empty.
type Pages struct {
	full []Page
	open codec.Codec
}

// Add copies p to the last page.
func (ps *Pages) Add(p *Progress) {
	if ps.open.Data == nil {
		ps.open.Data = append(make([]byte, 0, pageSize+pageSize/16), pageFormat)
	}
	p.fields(&ps.open)
	if len(ps.open.Data) >= pageSize {
		ps.Finish()
	}
}

// Finish closes the last page, and returns all.
func (ps *Pages) Finish() []Page {
	if data := ps.open.Data; data != nil {
		ps.full = append(ps.full, wrap(data))
		ps.open.Data = nil
	}
	return ps.full
}

func (p *Progress) fields(c *codec.Codec) {
	codec.Text(c, &p.Key.License)
	codec.Text(c, &p.Key.Meter)
	p.Holder.fields(c)
}

// Check reports whether the page is whole, and of a known format.
func (page Page) Check() error {
	_, err := unwrap(page, pageFormat)
	return err
}

// Read visits the page's progress in the order in which it was added.
func (page Page) Read(visit func(Progress)) error {
	body, err := unwrap(page, pageFormat)
	c := codec.Codec{Data: body, Reading: true}
	for err == nil && len(c.Data) > 0 {
		var p Progress
		p.fields(&c)
		if c.Failed {
			err = ErrDamaged
		} else {
			visit(p)
		}
	}
	return err
}

// Replay records the usage in h that is new. It does nothing with progress that
// the row has overtaken, so a journal can be read any number of times.
func (r *Row) Replay(h Holder) {
	stored := r.Holder(h.Node)
	if stored == nil || stored.Epoch != h.Epoch {
		return
	}
	if stored.Seen == h.Seen {
		stored.Hits = h.Hits
	}
	for _, l := range h.Leases {
		if old := stored.Lease(l.Hour); old != nil && old.Used < l.Used {
			r.recordLease(&l, old.Used)
			old.Used, old.Ceiling = l.Used, max(old.Ceiling, l.Used)
		}
	}
}
