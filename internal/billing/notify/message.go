package notify

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// A Message is one event on its way. Its JSON is a stored format.
type Message struct {
	// ID stays the same over all attempts. It has only letters, digits and an underscore.
	ID string `json:"id"`
	Payload
}

// A Payload is what a receiver is told.
type Payload struct {
	Type string `json:"type"`
	// Timestamp is when the event was queued.
	Timestamp time.Time                  `json:"timestamp"`
	Data      map[string]json.RawMessage `json:"data"`
}

// LicenseID returns "" for an event that is about no license.
func (p *Payload) LicenseID() (id string) {
	_ = json.Unmarshal(p.Data["license_id"], &id) // fails if there is none
	return id
}

// format is the first byte of a message before it is sealed. JSON follows.
const format = 1

// A draft is a message that is ready to be sealed for each endpoint.
type draft struct {
	event string
	plain []byte
	mark  store.Mark
}

// storedMark returns e's mark with a short key, which names neither a license nor an issuer.
func storedMark(e state.Event) store.Mark {
	mark := e.Mark()
	if mark.Key != "" {
		sum := cache.Sum(mark.Key)
		mark.Key = hex.EncodeToString(sum[:16])
	}
	return mark
}

func newDraft(e state.Event, now time.Time) draft {
	name, data := e.Describe()
	mark := storedMark(e)
	id := mark.Key // so that nodes that cannot reach each other still give it one id
	if id == "" || mark.State != "" {
		var random [16]byte
		_, _ = rand.Read(random[:]) // never fails
		id = hex.EncodeToString(random[:])
	}
	m := Message{ID: "msg_" + id, Payload: Payload{Type: name, Timestamp: now.UTC().Truncate(time.Microsecond), Data: map[string]json.RawMessage{}}}
	for field, value := range data {
		m.Data[field] = toJSON(value)
	}
	return draft{name, append([]byte{format}, toJSON(m)...), mark}
}

// toJSON is for texts, numbers, bounded times and what is made of those, which cannot fail.
func toJSON[T any](value T) json.RawMessage {
	text, _ := json.Marshal(value)
	return text
}

// sealName keeps a message from being moved to another endpoint's outbox.
func sealName(endpointID string) string { return "outbox " + endpointID }

var (
	errDamaged = errors.New("the stored message is damaged")
	errNewer   = errors.New("a newer release has queued a message")
	errTooOld  = errors.New("four days have passed with no delivery")
)

func open(sealer *store.Sealer, endpointID string, sealed []byte) (m Message, err error) {
	plain, _, err := sealer.Open(sealName(endpointID), sealed)
	switch {
	case errors.Is(err, store.ErrOtherSecret):
		return m, fmt.Errorf("a message cannot be opened: %w; give that as previous_secret", err)
	case err != nil:
		return m, fmt.Errorf("%w: %w", errDamaged, err)
	case len(plain) > 0 && plain[0] > format:
		return m, fmt.Errorf("%w (format %d; this one reads %d); upgrade Tollgate", errNewer, plain[0], format)
	case len(plain) == 0 || json.Unmarshal(plain[1:], &m) != nil || m.Data == nil:
		return m, errDamaged
	}
	return m, nil
}
