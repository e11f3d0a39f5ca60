package revocation_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// entryList is a store that gives back its entries as they were put.
type entryList []revocation.Entry

func (*entryList) DeleteRevocations(context.Context, []revocation.Entry) error { return nil }

func (l *entryList) Revocations(_ context.Context, visit func(revocation.Entry)) error {
	for _, e := range *l {
		visit(e)
	}
	return nil
}

func (l *entryList) PutRevocations(_ context.Context, entries []revocation.Entry) error {
	*l = append(*l, entries...)
	return nil
}

func setOf(t *testing.T, entries ...revocation.Entry) *revocation.Set {
	t.Helper()
	s, err := revocation.Load((*entryList)(&entries))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestBothSpellingsOfABlocksIDAreOneEntry(t *testing.T) {
	signature := bytes.Repeat([]byte{0xab}, 64)
	own, hashed := fmt.Sprintf("%x", signature), fmt.Sprintf("%x", sha256.Sum256(signature))
	early, late := time.Unix(1e9, 0), time.Unix(2e9, 0)
	for _, pair := range [][2]string{{own, hashed}, {hashed, own}} {
		revoke := revocation.Entry{ID: pair[0], Revoked: true, At: early}
		restore := revocation.Entry{ID: pair[1], At: late}
		s := setOf(t, revoke)
		if !s.Has(own) || !s.Has(hashed) || s.Len() != 1 {
			t.Errorf("a stored revocation of %d digits does not hold", len(pair[0]))
		}
		if _, err := s.MergeRemote([]revocation.Entry{restore}); err != nil || s.Has(hashed) || len(s.Entries()) != 1 {
			t.Errorf("a restore by %d digits: got %v, %v", len(pair[1]), s.Entries(), err)
		}
		if _, err := s.Merge(s.Next(pair[0], true, "")); err != nil || !s.Has(hashed) {
			t.Errorf("a new revocation by %d digits does not hold: %v", len(pair[0]), err)
		}
		if setOf(t, revoke, restore).Has(hashed) || setOf(t, restore, revoke).Has(hashed) {
			t.Error("of two stored entries, the earlier wins")
		}
	}
	if got := revocation.Distinct([]string{own, "a", hashed, "a"}); !slices.Equal(got, []string{hashed, "a"}) {
		t.Errorf("distinct ids: got %v", got)
	}
}

func TestComplete(t *testing.T) {
	const (
		ann     = "6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41"
		twinA   = "0e9d6c1a-55b2-4c7e-8f30-91a7b4d2e6c8"
		twinB   = "0e9d6c1a-66b2-4c7e-8f30-91a7b4d2e6c9"
		numeric = "12345678-1111-4111-8111-111111111111"
		revoked = "7b1f0c52-3d44-4a19-9e07-52c8a6d1f3b0"
		unseen  = "aaaaaaaa-3d44-4a19-9e07-52c8a6d1f3b1"
	)
	token := "c0ffee00" + strings.Repeat("5", 56)
	used := func(id string, visit func(string)) error {
		for _, known := range []string{ann, ann, twinA, twinB, numeric, token, "deadbeef", "deadbeef" + numeric[8:]} {
			if id == "" || id == known {
				visit(known)
			}
		}
		return nil
	}
	s := setOf(t, revocation.Entry{ID: revoked, Revoked: true}, revocation.Entry{ID: ann[:8], Revoked: true})
	for id, want := range map[string]string{
		ann[:8]: ann, ann[:9]: ann, ann[:35]: ann, ann[1:]: ann, ann[24:]: ann, strings.ReplaceAll(ann, "-", ""): ann,
		twinB[:11]: twinB, numeric[:8]: numeric, revoked[:8]: revoked, token[:12]: token,

		unseen: unseen, "deadbeef": "deadbeef", "87654321": "87654321", "20261224-0001": "20261224-0001", "6b1f": "6b1f",
		"customer_7": "customer_7", "507f1f77bcf86cd799439011": "507f1f77bcf86cd799439011",
	} {
		ids := []string{"first", id}
		if err := s.Complete(ids, true, used); err != nil || !slices.Equal(ids, []string{"first", want}) {
			t.Errorf("%s: got %v, %v; want %s", id, ids, err, want)
		}
	}
	for id, want := range map[string]string{twinA[:8]: twinA + " and " + twinB, unseen[:8]: "no license", unseen[:35]: "no license", unseen[9:]: "no license"} {
		if err := s.Complete([]string{ann, id}, true, used); !errors.Is(err, revocation.ErrPartial) || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), "id 2:") {
			t.Errorf("%s: got %v, want a refusal with %q", id, err, want)
		}
	}

	ids := []string{ann[:8], revoked[:8]}
	if err := s.Complete(ids, false, used); err != nil || !slices.Equal(ids, []string{ann[:8], revoked}) {
		t.Errorf("restoring: got %v, %v", ids, err)
	}

	down := errors.New("the store is down")
	failing := func(string, func(string)) error { return down }
	if err := s.Complete([]string{ann, "87654321"}, true, failing); err != nil {
		t.Errorf("whole ids with no store: got %v", err)
	}
	if err := s.Complete([]string{revoked[:8]}, true, failing); !errors.Is(err, down) {
		t.Errorf("a part with no store: got %v", err)
	}
}
