package installation

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// The collection's keys. Redis has no nodeKey, and the embedded store no fleetTimeKey.
const nodeKey, historyKey, fleetTimeKey = "node", "history", "time"

// format is the first byte of each value. JSON follows.
const format = 1

// ErrNewer is matched by the error for a stored value or a report that this release is too old to read.
var ErrNewer = errors.New("a newer release wrote it; upgrade Tollgate")

// nodeState is what a node keeps to itself. Its times are Unix microseconds.
type nodeState struct {
	ID string `json:"id"`
	// Time is the remembered time, and Wall what the machine's clock should have said then.
	Time int64 `json:"time"`
	Wall int64 `json:"wall"`
	// Signed is the latest date that an issuer has given.
	Signed int64 `json:"signed"`
	Steps  int64 `json:"steps"`
	// A license that is dated before Corrected goes by the time Uncorrected.
	Corrected   int64 `json:"corrected,omitempty"`
	Uncorrected int64 `json:"uncorrected,omitempty"`
	// Backup is the latest [Config.Backup] that has been recorded as a restore.
	Backup int64 `json:"backup,omitempty"`
	// Joined is set once the node has compared its clock with a fleet's.
	Joined bool `json:"joined,omitempty"`
}

// fleetTime is the remembered time of whichever node wrote last.
type fleetTime struct {
	Time int64 `json:"time"`
}

// A history is what the nodes of a fleet share.
type history struct {
	// ID is "" until the installation is made.
	ID          string    `json:"id"`
	InstalledAt time.Time `json:"installed_at"`
	// StoreMadeAt is zero if that is not known.
	StoreMadeAt time.Time `json:"store_made_at,omitzero"`
	// Keys has more than one only if a report was asked for without the secret of the first.
	Keys []sealedKey `json:"keys"`
	// Reports counts the reports, and Links has the digests of the latest, oldest first.
	Reports int64    `json:"reports"`
	Links   []string `json:"links"`
	Evidence
}

type sealedKey struct {
	// Number orders the keys, and Revision counts how often this one was sealed anew.
	Number   int    `json:"number"`
	Revision int64  `json:"revision"`
	Public   string `json:"public"`
	Sealed   []byte `json:"sealed"`
}

const maxKeys = 8

func encode[V nodeState | fleetTime | history](v V) []byte {
	text, _ := json.Marshal(v) // fails only for a year past 9999, which no machine's clock reaches
	return append([]byte{format}, text...)
}

var errDamaged = errors.New("it is damaged")

// decode leaves v as it is if there is no value.
func decode[V nodeState | fleetTime | history](stored []byte, v *V) error {
	switch {
	case len(stored) == 0:
		return nil
	case stored[0] > format:
		return fmt.Errorf("the installation's record has format %d, and this release reads %d: %w", stored[0], format, ErrNewer)
	case stored[0] != format || json.Unmarshal(stored[1:], v) != nil:
		return fmt.Errorf("the installation's record cannot be read: %w", errDamaged)
	}
	return nil
}

// merged returns h with all that other has. Of two installations, the one that has
// made more reports goes on, or else the older: that is the one that a vendor knows.
func (h history) merged(other history) history {
	order := cmp.Or(trueFirst(h.ID != "", other.ID != ""), cmp.Compare(other.Reports, h.Reports),
		h.InstalledAt.Compare(other.InstalledAt), cmp.Compare(h.ID, other.ID), slices.Compare(h.Links, other.Links))
	if order > 0 {
		h, other = other, h
	}
	if h.ID == other.ID {
		h.mergeKeys(other.Keys...)
	}
	h.merge(other.Evidence)
	return h
}

func (h *history) mergeKeys(keys ...sealedKey) {
	all := union(h.Keys, keys, func(a, b sealedKey) int {
		return cmp.Or(cmp.Compare(a.Number, b.Number), cmp.Compare(a.Public, b.Public))
	}, func(a, b sealedKey) sealedKey {
		if cmp.Or(cmp.Compare(a.Revision, b.Revision), bytes.Compare(a.Sealed, b.Sealed)) < 0 {
			return b
		}
		return a
	})
	if len(all) > maxKeys {
		all = slices.Delete(all, 1, len(all)+1-maxKeys) // the first stays, in case its secret is found again
	}
	h.Keys = all
}

func (h *history) keyName() string { return "installation's key/" + h.ID }

func (h *history) addKey(sealer *store.Sealer) ed25519.PrivateKey {
	public, private, _ := ed25519.GenerateKey(rand.Reader) // never fails
	key := sealedKey{Number: 1, Public: hex.EncodeToString(public), Sealed: sealer.Seal(h.keyName(), private.Seed())}
	if len(h.Keys) > 0 {
		key.Number += h.Keys[len(h.Keys)-1].Number
	}
	h.mergeKeys(key)
	return private
}

// openKey returns the oldest key that opens, or nil. It seals anew those that took the previous secret.
func (h *history) openKey(sealer *store.Sealer) (oldest ed25519.PrivateKey) {
	for _, key := range h.Keys {
		seed, current, err := sealer.Open(h.keyName(), key.Sealed)
		if err != nil || len(seed) != ed25519.SeedSize {
			continue
		}
		if !current {
			h.mergeKeys(sealedKey{key.Number, key.Revision + 1, key.Public, sealer.Seal(h.keyName(), seed)})
		}
		if oldest == nil {
			oldest = ed25519.NewKeyFromSeed(seed)
		}
	}
	return oldest
}
