package ledger

import (
	"context"
	"math"
	"strings"
)

// A Key names a row. Neither part holds a space.
type Key struct{ License, Meter string }

func (k Key) String() string { return k.License + " " + k.Meter }

// UnknownMeter names the damaged row that stands for all of a license's, when a
// scan cannot list them. No meter can have this name.
const UnknownMeter = "?"

// ParseKey is the reverse of [Key.String].
func ParseKey(text string) Key {
	license, meter, _ := strings.Cut(text, " ")
	return Key{license, meter}
}

// A Change replaces one row.
type Change struct {
	Key Key
	// Apply returns the new row, and the usage to add to the license's past,
	// given the stored row or nil. It must not keep stored. It may be called more
	// than once, and only the last call counts.
	Apply func(stored []byte) (row []byte, past []Past, err error)
	// Hint is nil, or the row as it was last written. A store leaves it here if that
	// speeds up the next change, or if the store can lose writes.
	Hint []byte
	// Err is nil once the change is durable. With an error, it may have been made.
	Err error
}

// NoPast is an hour from which [Store.Scan] finds no past usage.
const NoPast Hour = math.MaxInt32

// A Store keeps rows, and the past usage that belongs to each.
type Store interface {
	// Update makes each change atomically, and sets its Err. No two have one key.
	Update(ctx context.Context, changes []*Change)
	// Row returns the stored row, or nil.
	Row(ctx context.Context, key Key) ([]byte, error)
	// Scan visits the rows of one license, or of all if license is "", with
	// their past from the given hour on. A row that is damaged, or whose past is,
	// may come as no bytes, which [Decode] refuses.
	Scan(ctx context.Context, license string, from Hour, visit func(key Key, row []byte, past []Past) error) error
}
