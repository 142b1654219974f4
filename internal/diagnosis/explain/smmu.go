package explain

import "github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"

// takeSMMU gathers the lines of one fault, of which each may say more of its device.
func (r *Reader) takeSMMU(e event) {
	open := r.smmu
	switch e.SMMU {
	case kernlog.SMMUWord:
		if open != nil && open.Stream == "" {
			open.Stream = e.Stream
		}
		return
	case kernlog.SMMUClient:
		if open != nil && (open.Stream == "" || open.Stream == e.Stream) {
			r.smmu = nil
		}
	}
	r.endSMMU()
	r.smmu = &e
	if e.SMMU != kernlog.SMMUEvent {
		r.endSMMU()
	}
}

func (r *Reader) endSMMU() {
	e := r.smmu
	if e == nil {
		return
	}
	r.smmu = nil
	if e.SMMU == kernlog.SMMUEvent && e.Stream != "" {
		e.Address = r.cards.byStream(e.Stream)
		e.Detail += " (going by its stream ID, 0x" + e.Stream + ")"
	}
	if e.Address == "" {
		r.summary.addOtherDevice(*e, "")
	} else {
		r.place(*e)
	}
}
