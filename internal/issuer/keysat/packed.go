package keysat

import (
	"crypto/sha256"
	"time"
	"unique"
	"unsafe"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// packed is a genuine key's license as memory keeps it: in one allocation, since
// among many licenses each further one is a CPU cache miss. Its pointers come
// first, so that the collector stops after them.
type packed struct {
	product      unique.Handle[string]
	entitlements verify.Entitlements
	machine      *[sha256.Size]byte
	slot         record.Slot
	// issuedAt and expiresAt are in Unix seconds.
	issuedAt, expiresAt int64
	id                  [36]byte // a UUID
	trial               bool
	// respelled is set if the key is not in its canonical spelling.
	respelled bool
}

// pack takes a license from [verify.VerifyLIC1].
func pack(lic *verify.License) *packed {
	p := &packed{
		product: unique.Make(lic.Product), entitlements: lic.Entitlements, machine: lic.MachineHash,
		issuedAt: lic.IssuedAt.Unix(), expiresAt: lic.ExpiresAt.Unix(), trial: lic.Trial,
	}
	copy(p.id[:], lic.ID)
	return p
}

func (p *packed) unpack() verify.License {
	return verify.License{
		ID: unsafe.String(&p.id[0], len(p.id)), Source: "keysat", Product: p.product.Value(),
		Entitlements: p.entitlements, Trial: p.trial, MachineHash: p.machine,
		IssuedAt: time.Unix(p.issuedAt, 0).UTC(), ExpiresAt: time.Unix(p.expiresAt, 0).UTC(),
	}
}

func (p *packed) Size() int64 {
	size := int(unsafe.Sizeof(*p)) + issuer.EntitlementsSize(p.entitlements)
	if p.machine != nil {
		size += len(p.machine)
	}
	return int64(size)
}
