//! Asynchronous reads and writes of whole objects through librados.
//!
//! The library is loaded at run time. The crates that wrap it link to it, so every build of the workspace would
//! need Ceph.

use std::ffi::{CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::{null, null_mut};

use anyhow::{Context, Result};
use libloading::Library;
use tokio::sync::oneshot;

type Handle = *mut c_void;
type Callback = unsafe extern "C" fn(Handle, *mut c_void);

/// Declares the functions of `librados.h` that are used, and looks them up.
macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        struct Api {
            $($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl Api {
            fn load() -> Result<&'static Api> {
                // SAFETY: the library's initialisers ask nothing of the caller.
                let library = unsafe { Library::new("librados.so.2") }.context("cannot load librados")?;
                let library = Box::leak(Box::new(library));
                Ok(Box::leak(Box::new(Api {
                    // SAFETY: the type is the header's, and the library is never unloaded.
                    $($name: *unsafe { library.get(stringify!($name).as_bytes()) }?,)*
                })))
            }
        }
    };
}

functions! {
    rados_create(*mut Handle, *const c_char) -> c_int;
    rados_conf_read_file(Handle, *const c_char) -> c_int;
    rados_connect(Handle) -> c_int;
    rados_shutdown(Handle);
    rados_ioctx_create(Handle, *const c_char, *mut Handle) -> c_int;
    rados_ioctx_destroy(Handle);
    rados_aio_create_completion2(*mut c_void, Callback, *mut Handle) -> c_int;
    rados_aio_get_return_value(Handle) -> c_int;
    rados_aio_release(Handle);
    rados_aio_write_full(Handle, *const c_char, Handle, *const u8, usize) -> c_int;
    rados_aio_read(Handle, *const c_char, Handle, *mut u8, usize, u64) -> c_int;
}

/// Turns a result of the library, which is a count or a negated `errno`, into a `Result`.
fn checked(code: c_int) -> Result<usize> {
    usize::try_from(code).map_err(|_| std::io::Error::from_raw_os_error(-code).into())
}

/// A read or a write that is under way. It belongs to the library until that calls back, so that the buffer outlives
/// a caller that goes away.
struct Call {
    api: &'static Api,
    /// Where a read puts its bytes.
    buffer: Vec<u8>,
    /// Hands the result and the buffer back to the caller.
    done: oneshot::Sender<(c_int, Vec<u8>)>,
}

/// The library calls this, on a thread of its own, when a call has completed.
unsafe extern "C" fn finish(completion: Handle, call: *mut c_void) {
    // SAFETY: `Pool::call` gave up this box and this completion, and the library calls back once.
    unsafe {
        let Call { api, buffer, done } = *Box::from_raw(call.cast::<Call>());
        let code = (api.rados_aio_get_return_value)(completion);
        (api.rados_aio_release)(completion);
        done.send((code, buffer)).ok();
    }
}

/// A connection to one pool of a Ceph cluster.
pub struct Pool {
    api: &'static Api,
    cluster: Handle,
    pool: Handle,
}

impl Pool {
    /// Connects to the cluster that the file `config` describes.
    pub fn open(config: &Path, name: &str) -> Result<Pool> {
        let api = Api::load()?;
        let config = CString::new(config.as_os_str().as_bytes())?;
        let name = CString::new(name)?;
        let mut cluster = null_mut();
        let mut pool = null_mut();
        // SAFETY: the strings outlive the calls, and a handle is used only once it has been made.
        unsafe {
            checked((api.rados_create)(&mut cluster, null()))?;
            checked((api.rados_conf_read_file)(cluster, config.as_ptr()))?;
            checked((api.rados_connect)(cluster))?;
            checked((api.rados_ioctx_create)(cluster, name.as_ptr(), &mut pool))?;
        }
        Ok(Pool { api, cluster, pool })
    }

    pub async fn write(&self, name: &str, value: &[u8]) -> Result<()> {
        let name = CString::new(name)?;
        let write = self.api.rados_aio_write_full;
        // SAFETY: the library copies the name and the value before it returns.
        let start = |completion, _| unsafe { write(self.pool, name.as_ptr(), completion, value.as_ptr(), value.len()) };
        self.call(Vec::new(), start).await.map(drop)
    }

    /// Reads at most `limit` bytes from the start of an object.
    pub async fn read(&self, name: &str, limit: usize) -> Result<Vec<u8>> {
        let name = CString::new(name)?;
        let read = self.api.rados_aio_read;
        // SAFETY: the buffer has room for `limit` bytes, and lives until the callback.
        let start = |completion, buffer| unsafe { read(self.pool, name.as_ptr(), completion, buffer, limit, 0) };
        let (length, mut buffer) = self.call(Vec::with_capacity(limit), start).await?;
        // SAFETY: the library has filled that many.
        unsafe { buffer.set_len(length.min(limit)) };
        Ok(buffer)
    }

    /// Has `start` begin a call, given a completion and the buffer's address. Returns the call's count and the buffer.
    async fn call(
        &self,
        mut buffer: Vec<u8>,
        start: impl FnOnce(Handle, *mut u8) -> c_int,
    ) -> Result<(usize, Vec<u8>)> {
        let (done, finished) = oneshot::channel();
        let bytes = buffer.as_mut_ptr();
        let mut completion = null_mut();
        let call = Box::into_raw(Box::new(Call { api: self.api, buffer, done }));
        // SAFETY: `finish` takes the box back. If the call does not start, the box leaks.
        checked(unsafe { (self.api.rados_aio_create_completion2)(call.cast(), finish, &mut completion) })?;
        checked(start(completion, bytes))?;
        let (code, buffer) = finished.await?;
        Ok((checked(code)?, buffer))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: both handles are live, and nothing uses them after this.
        unsafe {
            (self.api.rados_ioctx_destroy)(self.pool);
            (self.api.rados_shutdown)(self.cluster);
        }
    }
}
