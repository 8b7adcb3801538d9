//! The fixes that this Luau ships switched off.
//!
//! Luau puts each change behind a flag that the host must set. The test below lists the flags
//! that stay off, with the reason, and fails when an upgrade adds or removes any.

use std::ffi::CStr;
use std::sync::Once;

use mlua::ffi;

/// Every fix that concerns memory safety or results.
const FIXES: &[&CStr] = &[
    // A table stays whole when an allocation fails while it grows or shrinks.
    c"LuauTableRobustOom",
    c"LuauTableArrayShrinkOrder",
    // An array's size is checked before it can overflow.
    c"LuauTableArrayAdjustCheck",
    // `math.noise` no longer flattens to 0 far from the origin.
    c"FixMathNoisePrecision",
    // These are in parts of the compiler and the loader that no module should reach: vectors,
    // unrolling, and the records of types and locals.
    c"LuauCompileNoFoldVectorEqW",
    c"LuauCompileLoopUnrollZero",
    c"LuauCompileRecursiveAliases",
    c"LuauCompileUndoEmitAdjust",
    c"LuauLoadRemapOptionalUserdata",
];

/// Call this before anything else of Luau's.
pub(super) fn enable_fixes() {
    static ENABLED: Once = Once::new();

    ENABLED.call_once(|| {
        for flag in FIXES {
            // SAFETY: the flags are plain globals, and every thread that reads them has passed
            // this `Once` first.
            let exists = unsafe { ffi::luau_setfflag(flag.as_ptr(), 1) } != 0;
            assert!(exists, "Luau has no flag {flag:?}");
        }
    });
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::ffi::c_char;

    use super::*;

    /// The other flags, by the reason for which they stay off.
    const LEFT_OFF: &[&str] = &[
        // New syntax and libraries, which would become part of what modules may rely on.
        "DebugLuauCoroutineFinally DebugLuauNoInline DebugLuauParseExactTables \
         DebugLuauUserDefinedClasses DebugLuauUserDefinedClassesRuntime \
         LuauExperimentalIfLocalSyntax LuauExportValueSyntax LuauExportedTypesParticipateInScc \
         LuauIntegerBufferFastcalls LuauIntegerFastcalls LuauIntegerLibrary LuauIntegerType2 \
         LuauOptimizeExportTable",
        // Optimisations and rearrangements, without which the results are right.
        "LuauBackedgeHeapCheck LuauCallLuauTm LuauCompileCleanBlockDeadClose \
         LuauCompileConcatTargetTop LuauCompileFastpcall LuauCompileIifeInline \
         LuauCompileMoveElision LuauEasyStateInit LuauFastpcall LuauFastpcallInterrupt \
         LuauFrozenMetaButterfly LuauOptimizeStringSplit LuauPcallOptimize LuauSplitTableLookups",
        // For the inliner that works at run time, which is not used.
        "LuauBytecodeCostModel LuauBytecodeFold LuauCallFeedback LuauCostModel LuauEmitCallFeedback \
         LuauPromoteProto LuauVirtualBcBuilder",
        // For the type checker and other tools.
        "DebugLuauReportReturnTypeVariadicWithTypeSuffix \
         LuauAllowGlobalDeclarationToBeCalledClass LuauEnumMoreEdges \
         LuauSingleTypeOptionalPackReturnsAttributeParens LuauSolverV2",
        // For what the sandbox does without: vectors, addresses and the host's hooks.
        "LuauBufferCage LuauCompileEmitVectorDouble LuauGcTraceUdata LuauNewPointerEncode \
         LuauSandboxFreezesVectorMetatable",
        // For Luau's own `require`, which reads files and is not used.
        "LuauCyclicRequireShortCircuit LuauRbsConfigAliasResolution LuauSelfIsSelfAndAlwaysSelf",
        // The sandbox's own `table.move` bounds its time already.
        "LuauTableMoveTimeoutFix",
        // It would refuse `0b0b1`, which a stored module may hold.
        "LuauNoDuplicateBinaryPrefix",
    ];

    /// The start of `Luau::FValue<bool>`, which the C interface has no way to list.
    #[repr(C)]
    struct Flag {
        value: bool,
        is_dynamic: bool,
        name: *const c_char,
        next: *const Flag,
    }

    unsafe extern "C" {
        #[link_name = "_ZN4Luau6FValueIbE4listE"]
        static FIRST_FLAG: *const Flag;
    }

    fn linked_flags() -> BTreeMap<&'static str, bool> {
        // SAFETY: the list is made of statics and is complete before `main`. Its values do not
        // change once the fixes are enabled.
        unsafe {
            std::iter::successors(FIRST_FLAG.as_ref(), |flag| flag.next.as_ref())
                .map(|flag| (CStr::from_ptr(flag.name).to_str().unwrap(), flag.value))
                .collect()
        }
    }

    #[test]
    fn every_flag_of_this_luau_is_set_or_known_to_be_needless() {
        assert!(super::super::compile("return").is_ok());
        let on = FIXES.iter().map(|name| (name.to_str().unwrap(), true));
        let off = LEFT_OFF.iter().flat_map(|names| names.split(' ')).map(|name| (name, false));
        let (reviewed, linked) = (on.chain(off).collect::<BTreeMap<_, _>>(), linked_flags());
        let differing: Vec<_> = (reviewed.keys().chain(linked.keys()))
            .filter(|name| reviewed.get(*name) != linked.get(*name))
            .collect();
        assert!(differing.is_empty(), "read what Luau's source does with {differing:?}");
    }
}
