package online

import (
	"crypto/sha256"
	"time"
	"unique"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A packed license is part of its key's state. The collector visits each object of each
// active key, so what licenses have in common is kept once. The zero value is no license.
type packed struct {
	common       unique.Handle[common]
	entitlements verify.Entitlements
	id, owner    string
	rare         *rare
	// The times are in Unix microseconds.
	issuedAt, expiresAt int64
	uses, usesAt        int64
}

// common is what the licenses of one plan share.
type common struct {
	source, product, policy, code string
	limits                        verify.Limits
	maxUses                       int64

	validPastExpiry, trial           bool
	hasLimits, hasKeygen, hasMaxUses bool
}

// rare is what most licenses lack.
type rare struct {
	machine *[sha256.Size]byte
	aliases []string
}

// pack takes a license, or nil.
func pack(lic *verify.License) packed {
	if lic == nil {
		return packed{}
	}
	p := packed{entitlements: lic.Entitlements, id: lic.ID, issuedAt: lic.IssuedAt.UnixMicro(), expiresAt: lic.ExpiresAt.UnixMicro()}
	c := common{source: lic.Source, product: lic.Product, validPastExpiry: lic.ValidPastExpiry, trial: lic.Trial}
	if lic.MachineHash != nil || lic.Aliases != nil {
		p.rare = &rare{lic.MachineHash, lic.Aliases}
	}
	if lic.Limits != nil {
		c.limits, c.hasLimits = *lic.Limits, true
	}
	if k := lic.Keygen; k != nil {
		p.owner, p.uses, p.usesAt = k.Owner, k.Uses, k.At.UnixMicro()
		c.policy, c.code, c.hasKeygen = k.Policy, k.Code, true
		if k.MaxUses != nil {
			c.maxUses, c.hasMaxUses = *k.MaxUses, true
		}
	}
	p.common = unique.Make(c)
	return p
}

func (p *packed) exists() bool { return p.common != unique.Handle[common]{} }

// unpack builds the license in lic, and returns that, or nil if there is none.
func (p *packed) unpack(lic *verify.License) *verify.License {
	if !p.exists() {
		return nil
	}
	c := p.common.Value()
	*lic = verify.License{
		ID: p.id, Source: c.source, Product: c.product, Entitlements: p.entitlements,
		IssuedAt: unpackTime(p.issuedAt), ExpiresAt: unpackTime(p.expiresAt), ValidPastExpiry: c.validPastExpiry, Trial: c.trial,
	}
	if p.rare != nil {
		lic.MachineHash, lic.Aliases = p.rare.machine, p.rare.aliases
	}
	if c.hasLimits {
		lic.Limits = new(c.limits)
	}
	if c.hasKeygen {
		lic.Keygen = &verify.KeygenDetails{Policy: c.policy, Owner: p.owner, Code: c.code, Uses: p.uses, At: unpackTime(p.usesAt)}
		if c.hasMaxUses {
			lic.Keygen.MaxUses = new(c.maxUses)
		}
	}
	return lic
}

func unpackTime(micros int64) time.Time { return time.UnixMicro(micros).UTC() }

func (p *packed) expiry() time.Time { return unpackTime(p.expiresAt) }

// holds reports whether there is a license, and it has not run out at now.
func (p *packed) holds(now time.Time) bool {
	return p.exists() && (p.expiry().IsZero() || now.Before(p.expiry()) || p.common.Value().validPastExpiry)
}

// size returns the bytes that p keeps alive beside itself. Limits count in full, since
// a vendor may give each license its own.
func (p *packed) size() int {
	if !p.exists() {
		return 0
	}
	c := p.common.Value()
	size := len(p.id) + len(p.owner) + issuer.EntitlementsSize(p.entitlements)
	if l := c.limits; c.hasLimits || c.hasMaxUses {
		size += commonSize + len(l.Quota) + len(l.Rate) + len(l.Concurrency) + len(l.Budget) + len(l.Seats)
	}
	if p.rare != nil {
		size += 32 + sha256.Size
	}
	return size
}

// commonSize is about the bytes of a [common] that no other license shares.
const commonSize = 496
