package online_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/verify"
)

func (r *rig) record(key string) []byte {
	raw, err := r.config.Records.Load(r.Context(), r.config.Issuer.Scope(), key)
	r.must(err)
	return raw
}

// reseal stores a record as someone could who has both the secret and the key.
func (r *rig) reseal(key string, raw []byte) {
	r.must(r.config.Records.Save(r.Context(), r.config.Issuer.Scope(), key, raw, time.Now().Add(grace)))
}

func TestBadRecordIsAMiss(t *testing.T) {
	replace := func(old, with string) func(*rig, string) {
		return func(r *rig, key string) { r.reseal(key, bytes.ReplaceAll(r.record(key), []byte(old), []byte(with))) }
	}
	for name, spoil := range map[string]func(r *rig, key string){
		"damaged": func(r *rig, _ string) {
			for _, sealed := range r.disk.snapshot() {
				sealed[len(sealed)/2] ^= 1
			}
		},
		"another key's":    func(r *rig, key string) { r.reseal(key, r.record(r.customer())) },
		"redated":          replace("00:00:00 GMT", "00:00:01 GMT"),
		"newer format":     replace(`"format":1`, `"format":2`),
		"not JSON":         replace("{", ""),
		"no validations":   replace("validations", "other"),
		"another signer's": func(r *rig, _ string) { r.account.PublicKeys = r.keysOf(keygentest.NewInMemory(r)) },
	} {
		runBoth(t, name, func(r *rig) {
			key := r.customer()
			spoil(r, key)
			r.restart()
			r.srv.Stop()
			for range 3 {
				r.expect(verify.ErrUnavailable, key)
				pass(denialTTL)
			}
			if n := r.logs.FilterMessageSnippet("stored record").Len(); n != 1 || strings.Contains(fmt.Sprint(r.logs.All()), key) {
				r.Errorf("want one line on the record and none with the key, got %v", r.logs.All())
			}
			r.srv.Start()
			r.account.PublicKeys = r.keysOf(r.srv)
			r.restart()
			r.expect(nil, key)
		})
	}
}

func TestRecords(t *testing.T) {
	runBoth(t, "spare a call after a restart, and hide the key", func(r *rig) {
		key := r.customer("PRO")
		r.restart()
		r.expect(nil, key, "PRO")
		r.expectValidations(1)
		for name, sealed := range r.disk.snapshot() {
			if bytes.Contains(append(name[:], sealed...), []byte(key)) || bytes.Contains(sealed, []byte("signature")) {
				r.Error("the record is not sealed")
			}
		}
	})
	run(t, "age by their signed date", func(r *rig) {
		key := r.customer()
		old := r.record(key)
		r.srv.Stop()
		pass(ttl + grace)
		r.reseal(key, old)
		r.restart()
		r.expect(verify.ErrUnavailable, key)
	})
	for name, change := range map[string]func(*rig){
		"account": func(r *rig) { r.account.Account = "another" },
		"host":    func(r *rig) { r.account.URL = "https://another.test" },
	} {
		run(t, "are bound to their "+name, func(r *rig) {
			key := r.customer()
			raw := r.record(key)
			r.srv.Stop()
			change(r)
			r.restart()
			r.reseal(key, raw)
			r.expect(verify.ErrUnavailable, key)
		})
	}
	run(t, "are checked against the products accepted now", func(r *rig) {
		key := r.customer()
		raw := r.record(key)
		r.account.Products = []string{"another"}
		r.restart()
		r.reseal(key, raw)
		r.expect(verify.ErrProduct, key)
	})
}
