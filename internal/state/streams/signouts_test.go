package streams

import (
	"encoding/hex"
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

var signedOutAt = time.Unix(1_800_000_000, 0)

func collectionWith(t *testing.T, value []byte) store.Collection {
	t.Helper()
	db, err := bolt.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	c := db.Collection(SignOutCollection)
	if _, err := c.CompareAndSwap(t.Context(), store.Swap{Key: signOutKey, New: value}); err != nil {
		t.Fatal(err)
	}
	return c
}

// learns reports whether a node with a stream of that session finds it signed out.
func learns(t *testing.T, c store.Collection, id string, now time.Time) bool {
	t.Helper()
	var node SignOuts
	node.Has(id, now)
	if err := node.Sync(t.Context(), c, now); err != nil {
		t.Fatal(err)
	}
	return node.Has(id, now)
}

func TestSignOutsOfFormat1(t *testing.T) {
	value, _ := hex.DecodeString("01" + "ba7816bf8f01cfea414140de5dae2223" + "000000006b49d458")
	c := collectionWith(t, value)
	if !learns(t, c, "abc", signedOutAt) || learns(t, c, "other", signedOutAt) || learns(t, c, "abc", signedOutAt.Add(signOutLife)) {
		t.Error("want only the session abc, and only for ten minutes")
	}
}

func TestSignOutsAreSharedAndBounded(t *testing.T) {
	c := collectionWith(t, []byte{signOutFormat, 1, 2}) // damaged
	var nodes [2]SignOuts
	nodes[0].Add("oldest", signedOutAt.Add(-time.Minute))
	for i := range maxSignOuts {
		nodes[i%2].Add(strconv.Itoa(i), signedOutAt)
	}
	for i := range nodes {
		if err := nodes[i].Sync(t.Context(), c, signedOutAt); err != nil {
			t.Fatal(err)
		}
	}
	if value, _ := c.Get(t.Context(), signOutKey); len(value) != 1+maxSignOuts*signOutSize {
		t.Errorf("the value has %d bytes", len(value))
	}
	if !learns(t, c, "0", signedOutAt) || !learns(t, c, "1", signedOutAt) || learns(t, c, "oldest", signedOutAt) {
		t.Error("want both nodes' sign-outs, without the oldest")
	}
}

func TestNewerSignOutsAreLeftAlone(t *testing.T) {
	c := collectionWith(t, []byte{signOutFormat + 1})
	var node SignOuts
	node.Add("abc", signedOutAt)
	for range 2 { // the sign-out is still to be sent
		if node.Sync(t.Context(), c, signedOutAt) == nil {
			t.Error("want an error")
		}
	}
	if value, _ := c.Get(t.Context(), signOutKey); len(value) != 1 || !node.Has("abc", signedOutAt) {
		t.Errorf("got %x, want the value as it was, and the sign-out in effect on its own node", value)
	}
}
